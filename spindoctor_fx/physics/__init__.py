"""The tissue and the acquisition, from what a user gives to arrays and time profiles."""
