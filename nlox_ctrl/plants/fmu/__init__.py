"""An FMU as a plant. Its code runs in `worker.py`, in other processes, and never in the user's."""
