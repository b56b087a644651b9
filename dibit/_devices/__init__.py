"""Devices that send packets: the encoder, the MQTT bridge and a simulated radio."""
