"""Each kind of entry, made to fit the protocol that melding asks for."""
