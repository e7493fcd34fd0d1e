"""Mail, which is sent only if an SMTP server is set.

`collecting` and `reminding` put letters in the outbox, `sending` takes them to the server, and `kinds` says who is
told of what, and in which words.
"""
