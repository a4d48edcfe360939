std = "min"
max_line_length = 130
read_globals = { "DissectorTable", "Pref", "Proto", "ProtoExpert", "ProtoField", "base", "expert" }
