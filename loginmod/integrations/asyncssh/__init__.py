"""Logins for an SSH or SFTP server that is built on asyncssh."""

from loginmod.integrations.asyncssh.server import server_factory

__all__ = ["server_factory"]
