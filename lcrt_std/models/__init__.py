"""Working models: one file each, behind the protocol in `base`. docs/mathematics.md derives what they compute."""
