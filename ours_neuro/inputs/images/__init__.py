"""Find, mask and stack maps, runs and connectomes. ``formats`` reads their files.

A cohort is loaded in three steps. ``discovery`` turns what the user named into observations,
``cohort`` opens their headers and refuses what cannot be used, and ``stack`` decodes them into one
masked matrix. ``runs`` does the same for the frames of one BOLD run.
"""
