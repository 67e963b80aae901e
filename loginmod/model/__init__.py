"""The nouns of a login: identity, subject, errors, questions and the like."""
