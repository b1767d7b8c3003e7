"""The kinds of `Fronthaul`: the paper's vector quantizers, and scalar ones that can be built."""
