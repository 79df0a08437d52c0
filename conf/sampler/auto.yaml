# Search, adapt and freeze, with the exact kernel and a Student-t mixture of automatic size.
schedule: auto
