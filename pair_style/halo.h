// A model's exchanges, carried by LAMMPS's own ghost communication.
#pragma once

#include <map>
#include <vector>

#include "engine/torchmlip.h"
#include "pair.h"

namespace LAMMPS_NS {

class MLIPHalo final : public torchmlip::Exchange {
 public:
  // `row_of_atom` gives each local atom's row, or -1 for an atom outside the model.
  MLIPHalo(LAMMPS* lmp, Pair* pair, const std::vector<int>& row_of_atom)
      : lmp_(lmp), pair_(pair), row_of_atom_(row_of_atom) {}

  // From now on only these ghosts travel, and those through which they pass. The flags run over
  // the local atoms. It communicates, and must be called whenever LAMMPS has made new ghosts.
  void carry_only(std::vector<char> is_wanted);
  bool carries(int ghost) const { return is_carried_[ghost]; }

  std::vector<int64_t> border() override;
  void fill_ghosts(const torchmlip::Rows& rows) override;
  void sum_into_owners(const torchmlip::Rows& rows) override;
  void sum_over_ranks(double* values, int64_t count) override;

  // For the pair style's pack and unpack methods. The atoms are list[0 .. count], or, with a null
  // list, first .. first + count. `pack` returns the doubles that it filled.
  int pack(int count, const int* list, int first, double* buffer);
  void assign(int count, int first, const double* buffer) const;
  void add(int count, const int* list, const double* buffer);

  // Totals since they were last cleared. The seconds include waiting for other ranks.
  struct Traffic {
    double seconds = 0, exchanges = 0, bytes = 0;
  } traffic;

 private:
  template <class Send>
  void for_each_slice(const torchmlip::Rows& rows, const Send& send);
  char* slice_of(int atom) const;

  LAMMPS* lmp_;
  Pair* pair_;
  const std::vector<int>& row_of_atom_;
  std::vector<int> packed_row_of_atom_;
  std::vector<char> is_carried_;  // by atom; an owned one is if it has such a ghost
  std::map<const int*, std::vector<int>> carried_of_list_;  // by LAMMPS's send list
  bool is_choosing_ = false;

  // The columns that are under way.
  const int* rows_ = nullptr;  // by atom
  char* first_slice_ = nullptr;
  int64_t stride_bytes_ = 0;
  int64_t slice_bytes_ = 0;
  int slice_doubles_ = 0;
  bool is_double_ = false;
};

}  // namespace LAMMPS_NS
