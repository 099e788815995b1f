"""Write the folder `viewer/`, from which the report's viewer loads one scan at a time.

A page that is opened from a disk may read no other file, but it may run one as a script. So each
file there is a script that hands its content to the page. `assets/viewer/` has the viewer itself.
"""
