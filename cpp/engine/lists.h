// A *list* gives each owned atom a row for each of its edges within a radius, in the order of the
// atoms' places. Other atoms read those rows from a table of *slots*: every atom, owned or not, has
// the same number on all ranks, and its last one is always empty.
#pragma once

#include <string>

#include "engine/atom_order.h"

namespace torchmlip {

template <class T>
struct System;

// What the plan and its steps ask of a list.
struct ListPlan {
  std::string name;
  const double* radii;  // [elements, elements], in the back end's memory
  double longest;
  bool with_self;  // each atom's first row is then the atom itself
  bool has_slots = false;
  bool has_reverses = false;
  bool has_slot_vectors = false;
  int hops_between = -1;  // its rows are the hops between the edges of that list
};

// For one call. The arrays are those of Listing and Matching.
template <class T>
struct List {
  std::vector<int64_t> firsts;  // [places + 1], on the host
  int64_t most = 0, slots = 0;
  const int64_t* offsets = nullptr;  // `firsts`, for the kernels
  int64_t *edges = nullptr, *neighbors = nullptr, *places = nullptr;
  int64_t *slot_of_row = nullptr, *reverses = nullptr;
  T *slot_vectors = nullptr, *vectors = nullptr;
  int32_t* matches = nullptr;

  int64_t rows() const { return firsts.back(); }
};

// Fills in the system's lists. It waits for a device once, to learn their sizes.
template <class T>
void build_lists(const std::vector<ListPlan>& plans, System<T>& system,
                 const std::vector<int64_t>& bounds, const AtomOrder& order);

}  // namespace torchmlip
