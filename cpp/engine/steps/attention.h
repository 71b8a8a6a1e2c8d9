// MABNet's attention, and its work on tensors along the edges.
#pragma once

#include "engine/steps/atom_step.h"

namespace torchmlip {

template <class T>
class AttentionStep final : public AtomStep<T, Attention> {
 public:
  AttentionStep(Assembly<T>& assembly, const Json& fields)
      : key_atoms_(assembly.list_named(fields["key_atoms"])) {
    Attention<T>& job = this->job_;
    const RowsFor rows = this->rows_ = assembly.list_named(fields["list"]);
    job.heads = fields["heads"].integer(1, 1024);
    job.cap = T(fields["cap"].number());
    job.anchors_by_row = fields["anchors_by_row"].flag();
    job.weight_stride = kChannelBlock;
    job.has_bonds = fields.has("bonds");
    if (job.has_bonds) {
      keys_ = {RowsFor::kSlot, assembly.list_named(fields["bonds"]).list};
      this->take(assembly, job.kSlotWeights, fields["bond_weights"], keys_, kChannelBlock);
    }
    job.channels = this->take(assembly, job.kKeys, fields["keys"], keys_, kAny).width;
    this->take(assembly, job.kKeyWeights, fields["key_weights"], key_atoms_, kChannelBlock);
    this->take(assembly, job.kQueries, fields["queries"], rows, job.query_width());
    this->take(assembly, job.kPartners, fields["partners"], rows, job.channels);
    this->take(assembly, job.kAnchors, fields["anchors"],
               job.anchors_by_row ? rows : RowsFor::kOwned, job.anchor_width());
    this->give(assembly, fields, rows, job.query_width());
  }

  void start(System<T>& system) override {
    Attention<T>& job = this->job_;
    job.slots = job.has_bonds ? system.lists[keys_.list].slots : 1;
    job.key_stride = system.stride_of(keys_, job.channels);
    job.most_keys = system.lists[key_atoms_.list].most * job.slots;
  }

 private:
  void complete(Attention<T>& job, const Tile<T>& tile) const override {
    const List<T>& list = tile.system.lists[key_atoms_.list];
    job.key_offsets = list.offsets + tile.place, job.key_atoms = list.neighbors;
  }

  const RowsFor key_atoms_;
  RowsFor keys_ = RowsFor::kAll;
};

template <class T, template <class> class Job>
class TensorStep : public AtomStep<T, Job> {
 protected:
  TensorStep(Assembly<T>& assembly, const Json& fields) {
    Job<T>& job = this->job_;
    this->rows_ = assembly.list_named(fields["list"]);
    job.components = fields["degree"].integer(1, 2) == 1 ? 3 : 8;
    job.channels = padded(fields["channels"].integer(1, kMostWidth));
    job.harmonic_stride = kChannelBlock;
    job.source_stride = halo_stride<T>(width());
    if (fields.has("source"))
      this->take(assembly, job.kSource, fields["source"], RowsFor::kAll, width());
    if (fields.has("harmonics")) {
      this->take(assembly, job.kHarmonics, fields["harmonics"], this->rows_, kChannelBlock);
    }
  }

  int64_t width() const { return this->job_.components * this->job_.channels; }

 private:
  void complete(Job<T>& job, const Tile<T>& tile) const override {
    job.neighbors = tile.system.lists[this->rows_.list].neighbors;
  }
};

template <class T>
struct TensorMessageStep final : TensorStep<T, TensorMessage> {
  TensorMessageStep(Assembly<T>& assembly, const Json& fields)
      : TensorMessageStep::TensorStep(assembly, fields) {
    TensorMessage<T>& job = this->job_;
    require(fields.has("harmonics"), "it needs 'harmonics'");
    job.has_source = fields.has("source");
    this->take(assembly, job.kGates, fields["gates"], this->rows_,
               (1 + job.has_source) * job.channels);
    this->give(assembly, fields, RowsFor::kOwned, this->width());
    this->signature.is_cheap = true;
  }
};

template <class T>
struct TensorOverlapStep final : TensorStep<T, TensorOverlap> {
  TensorOverlapStep(Assembly<T>& assembly, const Json& fields)
      : TensorOverlapStep::TensorStep(assembly, fields) {
    TensorOverlap<T>& job = this->job_;
    require(fields.has("source"), "it needs a 'source'");
    job.rejects = fields.has("harmonics");
    this->take(assembly, job.kCenters, fields["centers"], RowsFor::kOwned, this->width());
    this->give(assembly, fields, this->rows_, job.channels);
    this->signature.is_cheap = true;
  }
};

}  // namespace torchmlip
