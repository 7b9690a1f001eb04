"""Dates on NumPy arrays. Nothing here knows of tables. Each module uses only those before it:

zones        the offsets and clock changes of a time zone
text         dates written as text
stamps       `Stamps`: the times of some rows, from any library
intervals    the seconds between stamps that are not evenly spaced
frequencies  `Frequency`: a way of counting time, such as in business days
spacing      which frequency some stamps have, or where they leave it
seasons      `Season`, a calendar that reads a date's phase off the local clock
calendars    `Grid`, a calendar that counts steps from an origin; reading and joining calendars
"""
