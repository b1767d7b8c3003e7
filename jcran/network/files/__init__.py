"""Channels from a user's own NumPy, MATLAB or HDF5 file."""

from jcran.network.files.channel_file import ChannelFile, load_channels

__all__ = ["ChannelFile", "load_channels"]
