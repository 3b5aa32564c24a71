"""The caches' knapsacks, all at once: in fractions, in whole items, and as sets to project on."""
