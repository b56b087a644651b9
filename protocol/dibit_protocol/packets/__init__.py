"""Packets: frames small enough for a radio, from devices that are registered ahead. See docs/packets.md."""
