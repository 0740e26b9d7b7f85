def write_subject_report(p, r):
    p.write_text("")
