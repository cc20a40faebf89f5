"""The physics of one cell: radio, power, fading, voice, harvest, battery and backhaul."""
