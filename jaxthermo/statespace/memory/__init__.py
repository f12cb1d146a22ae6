"""Hidden coordinates h, which are linear in themselves and in the recorded state x.

    dx = (f(x) + B h) dt + √(2D) dW
    dh = (A h + C x) dt + K √(2D) dW

This is the innovation form: h is what the record's past tells of whatever was not recorded, and so
has no noise of its own. Many such models give one record, so only what they share is reported.
"""
