"""The functions that join reading, fitting, judging and writing. Every front end calls these."""
