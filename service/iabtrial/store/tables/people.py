"""People, their invitations and their sign-ins."""
