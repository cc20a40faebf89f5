"""The `jaxsched` command: its flags, what each command does, and the check of a device."""
