"""The device agent: it samples behaviour and answers the carrier for local programs."""
