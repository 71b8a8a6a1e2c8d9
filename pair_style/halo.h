// A model's exchanges, carried by LAMMPS's own ghost communication.
#pragma once

#include <vector>

#include "pair.h"
#include "runtime/exchange.h"

namespace LAMMPS_NS {

class MLIPHalo final : public torchmlip::Exchange {
 public:
  // `row_of_atom` gives each local atom's row, or -1 for an atom outside the model.
  MLIPHalo(LAMMPS* lmp, Pair* pair, const std::vector<int>& row_of_atom)
      : lmp_(lmp), pair_(pair), row_of_atom_(row_of_atom) {}

  void fill_ghosts(const torchmlip::Rows& rows) override;
  void sum_into_owners(const torchmlip::Rows& rows) override;
  void sum_over_ranks(double* values, int64_t count) override;

  // For the pair style's pack and unpack methods. The atoms are list[0 .. count], or, with a null
  // list, first .. first + count. `pack` returns the doubles that it filled.
  int pack(int count, const int* list, int first, double* buffer) const;
  void assign(int count, int first, const double* buffer) const;
  void add(int count, const int* list, const double* buffer) const;

 private:
  template <class Send>
  void for_each_slice(const torchmlip::Rows& rows, const Send& send);
  char* slice_of(int atom) const;

  LAMMPS* lmp_;
  Pair* pair_;
  const std::vector<int>& row_of_atom_;

  // The columns that are under way.
  char* first_slice_ = nullptr;
  int64_t stride_bytes_ = 0;
  int64_t slice_bytes_ = 0;
  int slice_doubles_ = 0;
  bool is_double_ = false;
};

}  // namespace LAMMPS_NS
