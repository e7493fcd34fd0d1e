"""Mail, which is sent only if an SMTP server is set.

`collecting` puts letters in the outbox, and `sending` takes them to the server. `notices` says who is told of what in a
trial, and in which words. `accounts` has the invitations and password resets.
"""
