"""Private: what a rank reports, and its trace file. It is light enough for ranks to import."""
