"""Ready plant models, one a file. Each uses only the public interface, so copy one to start."""
