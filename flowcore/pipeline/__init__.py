"""The data path: header table, grid, windows gathered from disk, saved pieces, ordered blend."""
