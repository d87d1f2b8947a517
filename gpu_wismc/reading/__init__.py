"""Price files as people really have them. A guess that could go either way is an error that names an option."""
