# Moves the `count` largest of `scores`, with their `labels`, to the front in no particular order.
# Ties go to the lower label.
cdef void move_largest_first(double* scores, int* labels, int length, int count) noexcept nogil

# The same, with the front in descending order.
cdef void sort_largest_first(double* scores, int* labels, int length, int count) noexcept nogil
