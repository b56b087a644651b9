"""What a watch of release 1.1 needs to go on judging as it did. No such baseline is made any more."""
