"""Raw packets, turned into the messages that their driver would have published. The makers' libraries decode them."""
