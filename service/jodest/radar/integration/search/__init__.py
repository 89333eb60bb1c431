"""Any waveform and region: coarse-to-fine integration, guided by upper bounds on the likelihood."""
