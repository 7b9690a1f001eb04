"""Dates on NumPy arrays. Nothing here knows of tables. Each module uses only those before it:

zones        the offsets and clock changes of a time zone
text         dates written as text
stamps       `Stamps`: the times of some rows, from any library
frequencies  `Frequency`: a way of counting time, such as in business days
spacing      which frequency some stamps have, or where they leave it
calendars    `Season` and `Grid`, which give each date a phase
"""
