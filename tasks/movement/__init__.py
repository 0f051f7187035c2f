"""The tasks of the movement stage, which explains the change in value since an earlier version.

Policies are matched between the two dates, the earlier ones are rolled forward, today's are
revalued on the earlier bases, and the steps are added up by cohort.
"""
