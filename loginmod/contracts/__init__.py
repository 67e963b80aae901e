"""The classes that users extend, and what their code may call during a login."""
