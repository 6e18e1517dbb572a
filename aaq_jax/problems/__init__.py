"""Problems: tables, simulators, the built-in ones, and adapters for those of other libraries."""
