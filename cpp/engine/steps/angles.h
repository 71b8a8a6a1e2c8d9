// GemNet's sums over triplets and quadruplets, and the mixing that follows them.
#pragma once

#include "engine/steps/atom_step.h"

namespace torchmlip {

template <class T>
struct TripletStep final : AtomStep<T, Triplets> {
  TripletStep(Assembly<T>& assembly, const Json& fields) {
    Triplets<T>& job = this->job_;
    const RowsFor rows = this->rows_ = assembly.list_named(fields["list"]);
    job.degrees = fields["degrees"].integer(1, kMostDegrees);
    job.harmonic_stride = padded(job.degrees * job.degrees);
    job.channels = this->take(assembly, job.kFeatures, fields["input"], rows, kAny).width;
    this->take(assembly, job.kHarmonics, fields["harmonics"], rows, job.harmonic_stride);
    this->give(assembly, fields, rows, job.degrees * job.channels);
    this->signature.is_cheap = true;
  }
};

template <class T>
class HopStep final : public AtomStep<T, Hops> {
 public:
  HopStep(Assembly<T>& assembly, const Json& fields) : hops_(assembly.list_named(fields["hops"])) {
    Hops<T>& job = this->job_;
    this->rows_ = assembly.list_named(fields["list"]);
    const RowsFor slots{RowsFor::kSlot, this->rows_.list};
    ListPlan &edges = assembly.lists[slots.list], &hops = assembly.lists[hops_.list];
    require(!edges.with_self && !hops.with_self, "an atom's row for itself has no direction");
    require(hops.hops_between < 0 || hops.hops_between == slots.list, "the hops join other edges");
    hops.hops_between = slots.list, edges.has_slot_vectors = true;
    job.degrees = fields["degrees"].integer(1, kMostDegrees);
    job.softening = T(fields["softening"].number());
    job.unit_stride = job.frame_stride = kChannelBlock;
    job.channels = this->take(assembly, job.kFeatures, fields["source"], slots, kAny).width;
    this->take(assembly, job.kUnits, fields["units"], slots, kChannelBlock);
    this->take(assembly, job.kFrames, fields["frames"], hops_, kChannelBlock);
    this->take(assembly, job.kFilters, fields["filters"], hops_, job.degrees * job.channels);
    this->give(assembly, fields, this->rows_, job.degrees * (job.degrees + 1) / 2 * job.channels);
    this->signature.is_cheap = fields["recomputed"].flag();
  }

  void start(System<T>& system) override {
    this->job_.slots = system.lists[this->rows_.list].slots;
  }

 private:
  void complete(Hops<T>& job, const Tile<T>& tile) const override {
    const List<T>& hops = tile.system.lists[hops_.list];
    job.hop_offsets = hops.offsets + tile.place, job.hop_ends = hops.neighbors;
    job.matches = hops.matches, job.atoms = tile.atoms;
  }

  const RowsFor hops_;
};

template <class T>
struct MixingStep final : AtomStep<T, Mixing> {
  MixingStep(Assembly<T>& assembly, const Json& fields) {
    Mixing<T>& job = this->job_;
    const RowsFor rows = this->rows_ = assembly.list_named(fields["list"]);
    job.functions = fields["functions"].integer(1, 1024);
    job.outputs = fields["outputs"].integer(1, 1024);
    job.weight_stride = padded(job.functions * job.outputs);
    const Buffer sums = this->take(assembly, job.kSums, fields["input"], rows, kAny);
    require(sums.width % (job.functions * kChannelBlock) == 0, "'", sums.name,
            "' does not fit the functions");
    job.channels = sums.width / job.functions;
    this->take(assembly, job.kWeights, fields["weights"], rows, job.weight_stride);
    this->give(assembly, fields, rows, job.outputs * job.channels);
    this->signature.is_cheap = true;
  }
};

}  // namespace torchmlip
