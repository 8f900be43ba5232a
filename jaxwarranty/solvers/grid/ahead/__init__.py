"""What an item in a known state goes on to claim, and when: the recurrences of a forecast."""
