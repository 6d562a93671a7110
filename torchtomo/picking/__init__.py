"""The neural first-break picker, after Mateeva, with the signal quality of Mackens et al."""
