"""Line searches, as state machines that take one trial at a time."""
