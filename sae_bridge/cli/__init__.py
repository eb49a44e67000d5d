"""The `sae-bridge` command: flags to calls, and no statistics."""

from sae_bridge.cli.app import main

__all__ = ["main"]
