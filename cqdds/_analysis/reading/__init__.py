"""Reading trials from stores and from other programs' result files.

`reader` tries each file as a store, as a log of COCO or IOHprofiler (`logs`), and as a
CEC entry (`cec`). Any other file is a table, which passes through these steps:

1. `spreadsheet` decodes the text and parses its numbers.
2. `finding` and `headers` locate the delimiter and the header, and give a `Sheet`.
3. `columns` gives each column a role, using the words in `vocabulary`.
4. `long_table` stacks the columns of costs, so that each row has one cost.
5. `layout` decides what the remaining names and titles stand for.
6. `summaries` removes means, deviations and ranks.
7. `runs` groups the rows into trials, and `table_file` names them.
"""
