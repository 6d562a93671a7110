"""The types that every stage shares: small frozen dataclasses of tensors, in metres and seconds."""
