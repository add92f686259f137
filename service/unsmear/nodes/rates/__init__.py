"""Sample-rate conversion by polyphase filters: decimate, interpolate and resample."""
