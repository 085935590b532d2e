"""IBM's service: backends by name, Runtime's primitives, sessions and retries."""
