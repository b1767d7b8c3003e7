"""Where channels come from: a generated cellular network, or a file."""

from jcran.network import files as files
