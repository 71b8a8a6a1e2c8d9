// pair_style mlip. docs/lammps.md describes it.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "engine/gpu/edges.h"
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
  void* extract(const char* name, int& dimension) override;
  void* extract_peratom(const char* name, int& columns) override;

  int pack_forward_comm(int n, int* list, double* buf, int, int*) override {
    return halo_.pack(n, list, 0, buf);
  }
  void unpack_forward_comm(int n, int first, double* buf) override { halo_.assign(n, first, buf); }
  int pack_reverse_comm(int n, int first, double* buf) override {
    return halo_.pack(n, nullptr, first, buf);
  }
  void unpack_reverse_comm(int n, int* list, double* buf) override { halo_.add(n, list, buf); }

 private:
  // One model file. Several are a committee, whose mean moves the atoms.
  struct Member {
    std::string path;
    std::unique_ptr<torchmlip::Model> model;
    std::vector<int> species_of_type;  // -1 for NULL
    std::vector<int64_t> species;      // by row of the current step
    const torchmlip::ModelInfo& info() const { return model->info(); }
  };

  // pair_mlip_setup.cpp
  void load_members();
  Member load_member(const std::string& name) const;
  void stop_if_any_failed(const std::string& own_failure) const;
  std::vector<int> map_types(const Member& member) const;
  void set_missing_masses();
  void log_members() const;
  bool is_mapped(int type) const { return members_[0].species_of_type[type] >= 0; }

  // pair_mlip_checks.cpp
  double energy_unit() const;
  void check_size() const;
  void check_exclusions() const;
  void check_masses();
  void check_reference_energies() const;
  void check_step() const;
  int hidden_bond_order() const;

  // pair_mlip_direct.cpp
  const Member* direct_member() const;
  void check_direct_forces() const;
  void refuse_pressure_output() const;
  void refuse_for_direct_forces(const std::string& user, const std::string& fix) const;

  // pair_mlip.cpp
  void choose_ghosts();
  void select_atoms();
  void build_edges();
  torchmlip::Extent run_model(Member& member);
  void evaluate(size_t index);
  void tally_virial(double weight);
  void tally_forces(size_t index, double weight);
  double* member_force(int64_t row, size_t index) {
    return &member_forces_[3 * (row * members_.size() + index)];
  }

  // pair_mlip_gpu.cpp
  void review_gpus(const Member& member) const;
  void choose_edge_builder();
  void send_to_gpu(bool has_new_list);
  std::vector<int32_t> owners_of_rows();

  // pair_mlip_region.cpp
  static constexpr int kKinds = 4;  // of leaving the trained region
  struct Excursion {
    double excess = 0;  // as a share of the trained limit
    int i = -1, j = -1;
    double trained = 0;  // the pair's shortest distance
  };
  void watch_extent(size_t index, const torchmlip::Extent& found);
  std::string describe(int kind, const Excursion& found) const;
  void summarize_region();
  void review_step(bool is_finite);
  [[noreturn]] void stop_for_overlap();

  // pair_mlip_committee.cpp
  void tally_deviations();
  double* deviation_of_atoms();

  // pair_mlip_extrapolation.cpp
  void tally_extrapolation(size_t index);
  double* extrapolation_of_atoms();

  // From the input.
  torchmlip::ModelRequest request_;
  bool has_references_ = true;
  std::vector<std::string> files_;
  std::vector<std::string> element_of_type_;  // from index 1
  std::vector<Member> members_;
  double reach_ = 0;
  double per_electronvolt_ = 1;  // LAMMPS's energy units in one eV
  bool warned_of_masses_ = false;

  // The current step's graph, whose rows are the atoms that the models see, owned ones first.
  int64_t owned_ = 0;
  torchmlip::Edges edges_, shorter_edges_;  // of the longest reach, and of a member with less
  torchmlip::Results results_;
  std::vector<int> row_of_atom_;
  std::vector<int> atom_of_row_;
  MLIPHalo halo_;
  bigint chosen_at_ = -1;  // the neighbour list's build for which the halo has its ghosts
  std::vector<double> member_forces_;    // [rows, members, 3], for a committee
  std::vector<double> member_energies_;  // [members], of the owned atoms
  double checksum_ = 0;                  // finite if all energies and forces are

  // Where the engine runs all members on a GPU, that builds the edges.
  std::unique_ptr<torchmlip::GpuEdges> gpu_edges_;
  std::vector<int> listed_atoms_;              // `atom_of_row_` when the list went up
  std::vector<torchmlip::Vector3> positions_;  // by row
  bool has_only_images_ = false;               // as ghosts, whose edges then end at their owners

  // The trained region.
  std::array<Excursion, kKinds> worst_;  // on this rank, in this step
  std::vector<double> density_sums_;     // by member, over its trained mean; then the atom count
  bool has_overlap_ = false;
  std::array<int, kKinds> warned_severity_{};
  struct RunExcursions {
    bigint steps = 0;
    std::array<bigint, kKinds> outside{}, furthest_step{};
    std::array<double, kKinds> furthest{};
  } run_;

  // A committee's disagreement.
  std::vector<double> deviations_;  // by local atom
  std::array<double, 3> deviation_summary_{};

  // For fix pair.
  bool wants_extrapolation_ = false;
  int extrapolation_trigger_ = 0;
  std::vector<double> extrapolation_;  // by local atom

  // Since the run began.
  struct Cost {
    double calls = 0, seconds = 0, in_models = 0;
  } cost_;
};

}  // namespace LAMMPS_NS
