"""The parts of a cell around its radio: channel, voice, traffic, backhaul, harvest, battery and the station's state."""
