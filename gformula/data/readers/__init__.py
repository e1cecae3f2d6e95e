"""Files and frames to tables whose cells know where they came from."""
