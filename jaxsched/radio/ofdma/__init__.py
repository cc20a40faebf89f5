"""The OFDMA downlink of LTE and NR: resource blocks in subbands, each of which goes to the highest weighted rate."""
