"""Tables as people save them: one reader and one writer, and the picks that go through them."""
