"""Do the intervals of predictions cover the truth, and is their numerical error right?"""
