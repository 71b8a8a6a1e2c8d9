// pair_style mlip. docs/lammps.md describes it.
#pragma once

#include <memory>
#include <vector>

#include "halo.h"
#include "pair.h"
#include "runtime/model.h"

namespace LAMMPS_NS {

class PairMLIP final : public Pair {
 public:
  explicit PairMLIP(LAMMPS* lmp);
  ~PairMLIP() override;

  void settings(int narg, char** arg) override;
  void coeff(int narg, char** arg) override;
  void init_style() override;
  double init_one(int i, int j) override;
  void compute(int eflag, int vflag) override;
  void finish() override;

  int pack_forward_comm(int n, int* list, double* buf, int, int*) override {
    return halo_.pack(n, list, 0, buf);
  }
  void unpack_forward_comm(int n, int first, double* buf) override { halo_.assign(n, first, buf); }
  int pack_reverse_comm(int n, int first, double* buf) override {
    return halo_.pack(n, nullptr, first, buf);
  }
  void unpack_reverse_comm(int n, int* list, double* buf) override { halo_.add(n, list, buf); }

 private:
  void allocate();
  void load_model(const std::string& name);
  void map_types(char** names);
  double energy_unit() const;

  void check_direct_forces() const;
  void refuse_pressure_output() const;
  void refuse_for_direct_forces(const std::string& user, const std::string& mend) const;

  void build_graph();
  void require_finite(const torchmlip::Evaluation& result) const;
  void tally_energies(const double* energies);
  void tally_edge_gradients(const double* gradients);
  void add_direct_forces(const double* forces);

  torchmlip::ModelRequest request_;
  std::unique_ptr<torchmlip::Model> model_;
  std::vector<int> species_of_type_;  // -1 for NULL
  double per_electronvolt_ = 1;       // LAMMPS's energy units in one eV

  // The current step's graph, whose rows are the atoms of mapped types, owned ones first.
  torchmlip::LocalGraph graph_;
  std::vector<int> row_of_atom_;
  std::vector<int> atom_of_row_;
  MLIPHalo halo_;
};

}  // namespace LAMMPS_NS
