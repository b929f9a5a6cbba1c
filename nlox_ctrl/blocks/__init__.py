"""The equations of the learned observer and of lab feedback. They need numpy alone."""
