"""What every kind of forest is made of. A kind takes the methods that suit it."""
