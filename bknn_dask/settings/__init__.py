"""Every setting, declared once. Flags, job-file keys and the reference page derive from here."""
