"""kheap's host tools. A report goes through `logs`, which reads the records; `history`, which follows the blocks;
`holdings`, which adds them up by site; `verdicts` and `findings`, which rank and blame; and `page` and `exports`."""
